"""`pear doctor`: whether a machine or pod is fit to train on."""
