"""The flows behind the interface: networks that integrate a differential equation on a fixed schedule."""
