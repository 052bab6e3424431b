"""Clustered populations of other appliances (Alizadeh et al.). They run in simulation only."""
