"""Coupon dates, day counts and holidays."""
