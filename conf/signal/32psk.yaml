name: 32psk
