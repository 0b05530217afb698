"""What `spotinv report` says, as text and as data."""
