"""Predictors: each turns data or a model into the same `Prediction` record."""
