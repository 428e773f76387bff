"""What users call to optimise: `minimize`, `Optimizer`, `save` and `restore`, and the results that they return."""
