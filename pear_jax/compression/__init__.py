"""Using trained autoencoders: compressed files, super-resolution and generated weather."""
