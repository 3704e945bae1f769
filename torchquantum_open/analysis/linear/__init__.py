"""Large linear systems, stated as sums of Kronecker products and solved with derivatives."""
