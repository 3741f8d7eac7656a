"""Holds inverse Hessians and preconditioners, and the products that they are made of."""
