"""`pgdk fit`: from images or tables of curves to parametric maps and regional values. The models are in `kinetics`."""
