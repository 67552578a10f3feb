name: 64psk
