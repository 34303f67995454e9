"""What people read: findings, text, plots and pages."""
