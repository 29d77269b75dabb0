"""Named arrays in `.npz` and `.mat` files, sized from their headers before they are read."""
