"""Each market's tastes from its counts, under Gaussian priors that are learnt from all."""
