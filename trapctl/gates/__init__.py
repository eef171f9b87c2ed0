"""From a program's steps to each ion's ω(t): routing, choreography and tuning."""
