"""The logit with nests, scales, random tastes or willingness to pay, in any combination."""
