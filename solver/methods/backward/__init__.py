"""The form `backward`: networks fitted to means over random paths. See docs/backward.md."""
