"""What a trained model is: config, statistics and weights; and the device mesh."""
