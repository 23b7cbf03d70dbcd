"""Latent class choice models (Bhat; Sfeir, Abou-Zeid, Rodrigues, Pereira and Kaysi)."""
