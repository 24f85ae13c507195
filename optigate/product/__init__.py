"""What users touch: a design, its folder, and its checks, loops, studies and reports."""
