// Half of a strip 100 mm wide and 300 mm long. It is pulled along x, and symmetric about x = 0.
edge = 50;
end = 150;
hole = {{hole_radius}};
centre = {{hole_offset}};
root = edge - {{notch_depth}};
notch = {{notch_radius}};

// Element sizes: a fifth of the radius where the stress peaks.
coarse = 35;
at_hole = hole / 5;
at_notch = notch / 5;

Point(1) = {0, -edge, 0, coarse / 2};
Point(2) = {end, -edge, 0, coarse};
Point(3) = {end, edge, 0, coarse};
Point(4) = {notch, edge, 0, 3 * at_notch};
Point(5) = {notch, root + notch, 0, 2 * at_notch};
Point(6) = {0, root + notch, 0};
Point(7) = {0, root, 0, at_notch};
Point(8) = {0, centre + hole, 0, at_hole};
Point(9) = {0, centre, 0};
Point(10) = {hole, centre, 0, 2 * at_hole};
Point(11) = {0, centre - hole, 0, at_hole};

Line(1) = {1, 2};
Line(2) = {2, 3};
Line(3) = {3, 4};
Line(4) = {4, 5};
Circle(5) = {5, 6, 7};
Line(6) = {7, 8};
Circle(7) = {8, 9, 10};
Circle(8) = {10, 9, 11};
Line(9) = {11, 1};
Curve Loop(1) = {1:9};
Plane Surface(1) = {1};

Physical Surface("PLATE") = {1};
Physical Curve("END") = {2};
Mesh.ElementOrder = 2;
