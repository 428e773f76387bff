"""The default method for residuals: descents of Levenberg and Marquardt from many starts."""
