"""The estimators. Each turns a ``Panel`` into a ``Fit``."""

from did.engines.base import Method

# By name. A method's line in did/__init__.py enters it here as it makes the public function.
METHODS: dict[str, type[Method]] = {}
