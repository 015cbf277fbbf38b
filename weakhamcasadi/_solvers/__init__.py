"""The steps on one mesh: minimize the discrete action, or find the weak form's root."""
