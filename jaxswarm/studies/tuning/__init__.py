"""Tune a method by racing its settings on training problems."""
