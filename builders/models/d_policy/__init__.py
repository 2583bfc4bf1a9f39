"""The M/G/1 queue with D-policy. Its results are in `builders.measures.d_policy`."""

from builders.models.d_policy.model import DPolicyMG1

__all__ = ["DPolicyMG1"]
