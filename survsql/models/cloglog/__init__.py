"""The complementary log-log model for grouped times."""
