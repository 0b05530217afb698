"""From the files that a buyer has to items that can be solved. Start at `loading`."""
