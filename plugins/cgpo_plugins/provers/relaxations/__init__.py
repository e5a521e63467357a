"""Bounds from an easier problem: boxes of parameters, scenario trees and independent parts."""
