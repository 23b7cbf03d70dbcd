"""GLAM logit (Ren, Chow and Bansal): a taste vector for each market."""
