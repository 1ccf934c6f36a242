"""The checks that are too large or slow for every run use the fixtures of the system tests."""

from system.conftest import ROOT, Program, fault, gpt2, llama_cpp, nowag, shared, text, tiny

# When both folders are collected, this module is the one that "conftest" names.
__all__ = ["ROOT", "Program", "fault", "gpt2", "llama_cpp", "nowag", "shared", "text", "tiny"]
