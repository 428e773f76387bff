"""Evolution strategies that adapt a Gaussian distribution."""
