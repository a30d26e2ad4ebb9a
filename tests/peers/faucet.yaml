vlans:
  office:
    vid: 100
    faucet_vips: ["10.0.0.254/24"]
  plant:
    vid: 200
    faucet_vips: ["10.0.1.254/24"]
  lobby:
    vid: 300
routers:
  inside:
    vlans: [office, plant]
acls:
  no_telnet:
    - rule: {eth_type: 0x800, ip_proto: 6, tcp_dst: 23, actions: {allow: false}}
    - rule: {actions: {allow: true}}
dps:
  sw0:
    dp_id: 1
    hardware: HARDWARE
    interfaces:
      1: {native_vlan: office, acls_in: [no_telnet]}
      2: {native_vlan: office}
      3: {native_vlan: plant}
      4: {native_vlan: lobby}
      5: {tagged_vlans: [office, plant]}
