"""The two things that are random, each described once: the price and the demand."""
