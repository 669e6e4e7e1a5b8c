"""Surrogates: their features, their choice by cross-validation, and their errors."""
