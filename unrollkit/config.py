"""The names that `unrollkit.config` has always had. They live in `unrollkit.settings`."""

from unrollkit.settings.run import *  # noqa: F403
