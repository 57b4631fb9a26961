"""A formula and its data as a model that is ready to fit: `linear` or `generalised`, on a shared `predictor`."""
