"""Forecast photovoltaic power on Ray."""
