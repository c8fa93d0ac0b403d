"""A request, the forecaster and its answer. None of it needs Ray."""
