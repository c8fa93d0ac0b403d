"""One run in service: its bundle, what it takes in, and the forecasts that it makes and keeps."""
