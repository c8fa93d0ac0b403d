"""The routes, their bodies, and the page."""
