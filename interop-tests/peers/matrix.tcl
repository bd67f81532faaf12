# A client of matrix.idl on Combat, with the lines of matrix.cc. It asks the oracle for the types.
package require combat
corba::init

proc type_of {oracle name} {
    corba::dii $oracle {TypeCode type_of {{in string}} {}} $name
}

proc sample {oracle name number} {
    corba::dii $oracle [list [type_of $oracle $name] $name {{in long}} {}] $number
}

# Returns the members of the exception.
proc raising {target mixed content extra} {
    set carried [list exception IDL:Matrix/Carried:1.0 [list content $mixed extra any]]
    set signature [list void raising [list [list in $mixed] {in any}] [list $carried]]
    catch {corba::dii $target $signature $content $extra} raised
    dict values [lindex $raised 1]
}

# Returns the out parameter.
proc both_ways {target mixed kept} {
    corba::dii $target [list $mixed both_ways [list [list inout $mixed] [list out $mixed]] {}] kept copied
    return $copied
}

proc run {name number args} {
    lassign [lmap reference $args {corba::string_to_object $reference}] oracle echo judge
    set mixed [type_of $oracle a_struct]
    if {$name eq "a_wchar"} {
        set letter [format %c [expr {0x416 + $number}]]
        corba::dii $judge [list Object a_reference {{in Object}} {}] 0
        if {[corba::dii $echo {wchar a_wchar {{in wchar}} {}} $letter] ne $letter} {error differs}
    } elseif {$name eq "raising"} {
        set members [list [sample $oracle a_struct $number] [sample $oracle any_simple 0]]
        raising $judge $mixed {*}[raising $echo $mixed {*}$members]
    } elseif {$name eq "both_ways"} {
        both_ways $judge $mixed [both_ways $echo $mixed [sample $oracle a_struct $number]]
    } else {
        set type [type_of $oracle $name]
        set signature [list $type $name [list [list in $type]] {}]
        corba::dii $judge $signature [corba::dii $echo $signature [sample $oracle $name $number]]
    }
}

while {[gets stdin line] >= 0} {
    if {[catch {run {*}$line} error]} {
        puts [string range [lindex [split $error \n] 0] 0 80]
    } else {
        puts done
    }
    flush stdout
}
