"""The multinomial logit, and the kernel that it shares with latent class models."""
