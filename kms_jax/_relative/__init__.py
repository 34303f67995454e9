"""Which of two generative models is closer to the real rows."""
