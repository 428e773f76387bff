"""What methods and the engine share: pytrees, the order on fitness, the method interface and random draws."""
