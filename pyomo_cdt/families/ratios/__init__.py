"""Fits of ratios of affine functions, such as pixels of a point or a rational curve."""
