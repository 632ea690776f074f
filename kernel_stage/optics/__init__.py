"""Pupils, their discrete models and kernels, and images through them. Private."""
