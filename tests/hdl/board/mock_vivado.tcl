# Stands in for `vivado -mode batch -source FILE`, and for a design whose longest path takes 12 ns.
if {[lindex $argv 0] eq "-version"} {puts "mock"; exit}
foreach name {create_project set_property current_fileset current_design synth_design set_clock_groups create_clock
              opt_design place_design route_design get_pins get_ports} {proc $name {args} {}}
foreach name {report_utilization report_timing_summary write_bitstream} {
    proc $name {args} {close [open [lindex $args end] w]}
}
proc add_files {args} {
    foreach file [lindex $args end] {
        if {[string match *.xdc $file]} {source $file} elseif {![file exists $file]} {error "no file $file"}
    }
}
proc get_clocks {args} {return [expr {$args eq "oscillator" ? "oscillator" : "core"}]}
proc get_cells {args} {return {a b c}}
proc get_timing_paths {args} {return [lindex $args end]}
proc setting {name} {
    regexp "$name\\((?:32'.?d)?(\[0-9.\]+)\\)" [read [open top.v]] -> value
    return $value
}
proc get_property {name path} {
    if {$path ne "core"} {return 0.1}
    return [expr {[setting CLKIN1_PERIOD] * [setting DIVCLK_DIVIDE] * [setting CLKOUT0_DIVIDE_F] / [setting CLKFBOUT_MULT_F] - 12}]
}
source [lindex $argv end]
