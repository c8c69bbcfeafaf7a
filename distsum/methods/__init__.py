"""The solution methods. Each implements `Method` (base.py), and none touches a file.

driver/policy.py decides which of them run, and driver/audit/ judges what they return.
"""
