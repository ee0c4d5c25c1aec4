"""Process plants, their logs and two controllers to compare with. Nothing here uses djmpc."""
