"""Testing a policy on past prices, beside the rules that buyers use."""
