"""What the user asks for: ions, their states, and the steps that they undergo."""
