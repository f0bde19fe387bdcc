"""What an episode is measured by, in a comparison or while a learner plays it."""
