"""Physics that every scanner shares: dead time, mu maps, resampling and scatter."""
