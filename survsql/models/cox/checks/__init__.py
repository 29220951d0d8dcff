"""Checks of a Cox model's proportional hazards and fit."""
