"""The paper's symbols, each defined once: d, N, B, C and the posterior that joins them."""
