"""The engine: everything that happens around a method, written once for all of them."""
