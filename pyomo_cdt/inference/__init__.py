"""How well the data determine a fit, from its graph at one point. No verdict rests on this."""
