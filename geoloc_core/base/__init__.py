"""What every layer uses: arrays, errors, frames, timestamps, options and parallel work."""
