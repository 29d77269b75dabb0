"""The earlier path of `plotting.style`, which users' copies of the examples import."""

from unfolded_admm.plotting.style import *  # noqa: F403
